"""Where the build puts the AVX2 twins of the modules one directory up."""

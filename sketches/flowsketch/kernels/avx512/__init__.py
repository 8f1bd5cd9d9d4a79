"""Where the build puts the AVX-512 twins of the modules one directory up."""

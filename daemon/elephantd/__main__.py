from elephantd.cli import main

main()

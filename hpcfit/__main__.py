from hpcfit.cli import main

main()

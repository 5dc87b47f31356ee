from grrd.cli.main import main

main()

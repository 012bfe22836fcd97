from apfem.cli import main

main()

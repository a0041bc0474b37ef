from proxy.cli.main import main

main(prog_name="matchgate")

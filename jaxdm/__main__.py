from jaxdm.cli import main

main(prog_name="jaxdm")

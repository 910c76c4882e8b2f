"""``python -m jaxdtr``."""

from jaxdtr._cli.main import main

if __name__ == "__main__":
    main(prog_name="jaxdtr")

"""``python -m episim``."""

from episim._cli import main

if __name__ == "__main__":
    main(prog_name="episim")

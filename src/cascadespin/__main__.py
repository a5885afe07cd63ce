"""``python -m cascadespin``."""

from cascadespin.cli import main

if __name__ == "__main__":
    main()

"""Argument parsing that the commands share."""

import argparse
import contextlib
from collections.abc import Callable, Sequence
from typing import NoReturn


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}\n")

    def run(self, command: Callable[[argparse.Namespace], None], argv: Sequence[str]) -> int:
        """The exit status. What the user can put right gets one line, and no traceback."""
        try:
            command(self.parse_args(argv))
        except (ValueError, ImportError, OSError) as error:
            self.error(str(error))
        except KeyboardInterrupt:
            return 130
        return 0


def whole_number(least: int, most: int = 2**31 - 1) -> Callable[[str], int]:
    def read(text: str) -> int:
        with contextlib.suppress(ValueError):
            if (number := float(text)).is_integer() and least <= number <= most:
                return int(number)
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from {least} to {most}")

    return read

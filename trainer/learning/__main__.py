"""The coordinator's work that needs torch: `python -m trainer.learning initial|export`.

Standard input is one line of JSON, {"recipe", "report"}, and then the weights. Standard output is the result.
"""

import json
import sys

from trainer.errors import InputError
from trainer.federation.recipe import parse_recipe
from trainer.federation.weights import decode_state, encode_state
from trainer.learning.networks import initial_state


def main(command: str) -> bytes:
    header = json.loads(sys.stdin.buffer.readline())
    recipe = parse_recipe(header["recipe"])
    if command == "initial":
        return encode_state(initial_state(recipe))
    from trainer.learning.export import export_model

    return export_model(recipe, decode_state(sys.stdin.buffer.read()), header.get("report", {}))


if __name__ == "__main__":
    output, sys.stdout = sys.stdout.buffer, sys.stderr  # what a library prints must not reach the result
    try:
        output.write(main(sys.argv[1]))
        output.flush()
    except InputError as error:
        sys.exit(error.detail)

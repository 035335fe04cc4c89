"""The Open Inference Protocol's bodies: tensors as JSON, or as bytes after a JSON header."""

import math
import zlib
from typing import Annotated, Any, NamedTuple

import msgspec
import numpy as np

from trainer.errors import InputError

_DATATYPES = {"FP32": "<f4", "FP64": "<f8"}
_FORM = '{"inputs": [{"name", "shape", "datatype", "data"}]}'


class _Parameters(msgspec.Struct):
    binary_data_size: Annotated[int, msgspec.Meta(ge=0)] | None = None
    binary_data: bool | None = None
    binary_data_output: bool = False
    classification: int = 0
    shared_memory_region: str | None = None
    device: str | None = None


class _Tensor(msgspec.Struct):
    name: str
    shape: Annotated[list[Annotated[int, msgspec.Meta(ge=1, lt=2**31)]], msgspec.Meta(max_length=8)]
    datatype: str
    parameters: _Parameters | None = None
    data: list[float | list[float | list[float | list[float]]]] | None = None


class _Output(msgspec.Struct):
    name: str
    parameters: _Parameters | None = None


class _Header(msgspec.Struct):
    inputs: list[_Tensor]
    outputs: list[_Output] | None = None
    id: str | None = None
    parameters: _Parameters | None = None


_DECODER = msgspec.json.Decoder(_Header)

Reply = tuple[bytes, int | None]  # the answer, and the length of its JSON part if bytes follow that


class Message(NamedTuple):
    """A request as it came."""

    content: bytes
    header_length: str | None  # Inference-Header-Content-Length
    compressed: bool
    limit_bytes: int  # of what it unpacks to


class Inference(NamedTuple):
    id: str | None
    inputs: dict[str, np.ndarray]
    outputs: dict[str, bool]  # those that were named, and whether each is wanted as bytes
    binary: bool  # the same, for when none was named


def decode(message: Message) -> Inference:
    content = memoryview(
        _inflate(message.content, message.limit_bytes) if message.compressed else message.content
    )
    length = message.header_length or str(len(content))
    if not (length.isascii() and length.isdigit() and len(length) < 19 and int(length) <= len(content)):
        raise _bad("Inference-Header-Content-Length does not fit the body; give the length of its JSON part.")
    try:
        header = _DECODER.decode(content[: int(length)])
    except msgspec.ValidationError as error:
        raise _bad(f"The request is not of the form {_FORM}: {str(error).replace('`', '')}.") from None
    except (ValueError, RecursionError):
        raise InputError(
            "bad_json", f"The request is not valid JSON of finite numbers; write {_FORM}."
        ) from None

    inputs, rest = {}, content[int(length) :]
    for tensor in header.inputs:
        n_bytes = _parameters(tensor).binary_data_size
        inputs[tensor.name] = _values(tensor, None if n_bytes is None else rest[:n_bytes])
        if (n_bytes or 0) > len(rest):
            raise InputError("bad_shape", "The body ends before a binary_data_size does; send all of it.")
        rest = rest[n_bytes or 0 :]
    if len(inputs) < len(header.inputs):
        raise _bad("An input is given twice; give each once.")
    if len(rest):
        raise _bad("The body has bytes that belong to no input; check each binary_data_size.")
    general = _parameters(header)
    if general.device is not None:  # passing over it would give an uncalibrated angle
        raise _bad("The device is no parameter; name it in the query, as ?device=NAME.")
    outputs = {
        output.name: general.binary_data_output if (own := _parameters(output).binary_data) is None else own
        for output in header.outputs or ()
    }
    return Inference(header.id, inputs, outputs, general.binary_data_output)


def encode(
    reference: str, inference: Inference, outputs: dict[str, np.ndarray], warning: str | None
) -> Reply:
    name, _, version = reference.partition(":")
    entries: list[dict[str, Any]] = []
    blobs = []
    for output, binary in (inference.outputs or dict.fromkeys(outputs, inference.binary)).items():
        values = outputs[output].astype("<f4", copy=False)
        entries.append({"name": output, "datatype": "FP32", "shape": values.shape})
        if binary:
            entries[-1]["parameters"] = {"binary_data_size": values.nbytes}
            blobs.append(values.tobytes())
        else:
            entries[-1]["data"] = values.ravel().tolist()
    fields: dict[str, Any] = {
        "model_name": name,
        "model_version": version,
        "id": inference.id,
        "outputs": entries,
    }
    fields["parameters"] = warning and {"warning": warning}
    header = msgspec.json.encode({key: value for key, value in fields.items() if value is not None})
    return b"".join([header, *blobs]), len(header) if blobs else None


def _parameters(holder: _Header | _Tensor | _Output) -> _Parameters:
    parameters = holder.parameters or _Parameters()
    if parameters.classification or parameters.shared_memory_region is not None:
        raise _bad("The classification and shared-memory extensions are not served; leave them out.")
    return parameters


def _values(tensor: _Tensor, raw: memoryview | None) -> np.ndarray:
    if tensor.datatype not in _DATATYPES:
        raise _bad(f"An input's datatype is not {' or '.join(_DATATYPES)}; convert it.")
    if (raw is None) == (tensor.data is None):
        raise _bad("An input needs either data or a binary_data_size; give one of them.")
    try:
        # JSON numbers stay float64: 1e39 is an ordinary power, and would overflow float32.
        values = (
            np.array(tensor.data, float) if raw is None else np.frombuffer(raw, _DATATYPES[tensor.datatype])
        )
        if values.size != math.prod(tensor.shape) or (values.ndim > 1 and list(values.shape) != tensor.shape):
            raise ValueError
    except ValueError:
        raise InputError(
            "bad_shape", "An input's data does not fill its shape; make the two agree."
        ) from None
    return values.reshape(tensor.shape)


def _inflate(content: bytes, limit_bytes: int) -> bytes:
    inflater = zlib.decompressobj(32 + zlib.MAX_WBITS)  # gzip or deflate, whichever it is
    try:
        plain = inflater.decompress(content, limit_bytes + 1)
    except zlib.error:
        raise _bad(
            "The body is not what its Content-Encoding says; send gzip, deflate or plain bytes."
        ) from None
    if len(plain) > limit_bytes:
        raise InputError("too_large", f"The body unpacks to more than {limit_bytes} bytes; send it in parts.")
    if not inflater.eof:
        raise _bad("The compressed body is cut short; send all of it.")
    return plain


def _bad(detail: str) -> InputError:
    return InputError("bad_request", detail)

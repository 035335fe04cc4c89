"""Where a request's work runs: little of it on the request loop, all else in the pool."""

from collections.abc import Callable
from typing import Any, TypeVar

from service.pool import Pool
from service.serving import answers, inference, tensors
from service.serving.answers import Body, Served
from service.serving.joining import estimate_joined
from service.serving.models import Choice, LoadedModel, LoadedModels
from service.serving.query import Query
from trainer.captures.capture_set import CaptureSet
from trainer.estimation.model import Model, load_model

T = TypeVar("T")

# A few milliseconds of work, beyond which other requests would notice.
SMALL_BODY_BYTES = 65_536
SMALL_BATCH_ENTRIES = 1024  # 16 captures of 8 elements, or one of 32
SMALL_BATCH = 16
SMALL_BATCH_WITH_NOISE = 2  # coloured noise is whitened one capture at a time
# In wavelengths. The first use of a wider array takes long, for its tables; a model's are made as it loads.
SMALL_APERTURE = 4

MODELS_IN_CHILD = 4


class _NotLoaded(Exception):
    """The child needs the model's file."""


async def answer_request(models: LoadedModels, pool: Pool, query: Query, body: Body) -> bytes:
    choice = (
        None if query.name is None else await models.choose(query.name, query.version, query.question.device)
    )
    served = _served(choice)
    # The search for several sources takes tens of milliseconds, even for one capture.
    if len(body.content) <= SMALL_BODY_BYTES and not body.is_upload and query.question.sources == "1":
        asked = answers.read(query, served, body)
        narrow = choice is not None or (asked.array is not None and asked.array.aperture <= SMALL_APERTURE)
        if narrow and _is_small(asked.reading.captures):
            return answers.encode(query, served, asked, await estimate_joined(query, served, asked))
    if choice is None:
        return await pool.run(answers.answer, query, served, body)
    return await _run_with_model(pool, choice.loaded, _answer, query, served._replace(model=None), body)


async def answer_inference(pool: Pool, choice: Choice, message: tensors.Message) -> tensors.Reply:
    served = _served(choice)
    if len(message.content) <= SMALL_BODY_BYTES and not message.compressed:
        asked = tensors.decode(message)
        captures = inference.captures_of(asked, choice.loaded.model)
        if _is_small(captures):
            return inference.infer(choice.loaded.model, served, asked, captures)
    return await _run_with_model(pool, choice.loaded, _infer, served._replace(model=None), message)


def _is_small(captures: CaptureSet) -> bool:
    most = SMALL_BATCH if captures.noise_covariance is None else SMALL_BATCH_WITH_NOISE
    return len(captures) <= most and captures.covariance.size <= SMALL_BATCH_ENTRIES


async def _run_with_model(pool: Pool, loaded: LoadedModel, function: Callable[..., T], *args: Any) -> T:
    """`function(model, *args)` in the pool. A child keeps its models, so the file travels once."""
    try:
        return await pool.run(_call_with_model, loaded.reference, None, function, args)
    except _NotLoaded:
        return await pool.run(_call_with_model, loaded.reference, loaded.onnx, function, args)


def _served(choice: Choice | None) -> Served:
    if choice is None:
        return Served()
    return Served(choice.loaded.reference, choice.loaded.model, choice.calibration, choice.warning)


def _answer(model: Model, query: Query, served: Served, body: Body) -> bytes:
    return answers.answer(query, served._replace(model=model), body)


def _infer(model: Model, served: Served, message: tensors.Message) -> tensors.Reply:
    asked = tensors.decode(message)
    return inference.infer(model, served, asked, inference.captures_of(asked, model))


_in_child: dict[str, Model] = {}  # the last one used comes last


def _call_with_model(
    reference: str, onnx: bytes | None, function: Callable[..., T], args: tuple[Any, ...]
) -> T:
    model = _in_child.pop(reference, None)
    if model is None:
        if onnx is None:
            raise _NotLoaded
        model = load_model(onnx)
    _in_child[reference] = model
    if len(_in_child) > MODELS_IN_CHILD:
        del _in_child[next(iter(_in_child))]
    return function(model, *args)

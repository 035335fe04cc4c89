"""MLServer in its fastest settings: `serve_mlserver.py FILE.onnx MAX_BATCH HTTP_PORT GRPC_PORT`."""

import asyncio
import sys

import numpy as np
import onnxruntime
import uvloop
from mlserver import MLModel, MLServer, ModelSettings, Settings
from mlserver.types import InferenceRequest, InferenceResponse, ResponseOutput

PATH, MAX_BATCH, HTTP_PORT, GRPC_PORT = sys.argv[1], *map(int, sys.argv[2:])


class Runtime(MLModel):
    async def load(self) -> bool:
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        self.session = onnxruntime.InferenceSession(PATH, options)
        return True

    async def predict(self, payload: InferenceRequest) -> InferenceResponse:
        tensor = payload.inputs[0]
        covariance = np.array(tensor.data.root, np.float32).reshape(tensor.shape)
        (angle_deg,) = self.session.run(["angle_deg"], {"covariance": covariance})
        output = ResponseOutput(
            name="angle_deg", shape=[len(angle_deg)], datatype="FP32", data=angle_deg.tolist()
        )
        return InferenceResponse(model_name=self.name, outputs=[output])


async def main() -> None:
    settings = Settings(
        host="127.0.0.1",
        http_port=HTTP_PORT,
        grpc_port=GRPC_PORT,
        parallel_workers=0,
        debug=False,
        gzip_enabled=False,
        metrics_endpoint=None,
    )
    batching = {"max_batch_size": MAX_BATCH, "max_batch_time": 0.001} if MAX_BATCH > 1 else {}
    await MLServer(settings).start([ModelSettings(name="default", implementation=Runtime, **batching)])


if __name__ == "__main__":
    uvloop.install()
    asyncio.run(main())

import pytest

from tests.servers import running_server
from tests.service.serving.examples import add


@pytest.fixture(scope="package")
def server(tmp_path_factory):
    """Live models `default`, `cnn` and `fleet`. The manifold ones are untrained, so they hold the textbook."""
    with running_server(tmp_path_factory.mktemp("serving"), env={"FEDDOA_MAX_BODY_BYTES": 8 << 20}) as server:
        add(server)
        add(server, model="cnn", architecture="cnn")
        add(server, model="fleet", calibration="per_device")
        yield server
        assert "Traceback" not in server.log()

import pytest

from tests.survey.scenes import Bench


@pytest.fixture
def bench(tmp_path, capsys, caplog):
    return Bench(tmp_path, capsys, caplog)

import pytest

from pmhmm.cli import main


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Runs the command in an empty folder, and gives what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        code, printed = main([*map(str, arguments)]), capsys.readouterr()
        assert code == status, printed.err
        return printed

    return run

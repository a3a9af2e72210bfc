import pytest


@pytest.fixture
def file_of(tmp_path):
    """Write text or bytes to a file, with `|` for a line break unless the text has its own."""

    def write(content, name="prices.csv"):
        if isinstance(content, str):
            content = (content if "\n" in content else content.replace("|", "\n")).encode()
        (tmp_path / name).write_bytes(content)
        return tmp_path / name

    return write

from relaplace.errors import ModelError

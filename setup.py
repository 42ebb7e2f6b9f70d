"""Finds the packages, which setup.cfg cannot do where a folder is installed under another name."""

from setuptools import find_packages, setup

MODELS = ["relaplace_models", *(f"relaplace_models.{x}" for x in find_packages("models"))]

setup(
    packages=[*find_packages(include=["relaplace", "relaplace.*"]), *MODELS],
    package_dir={"relaplace": "relaplace", "relaplace_models": "models"},
)

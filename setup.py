"""Finds the packages, which setup.cfg cannot do where a folder is installed under another name."""

from setuptools import find_packages, setup

setup(
    packages=[*find_packages(include=["relaplace", "relaplace.*"]), "relaplace_models"],
    package_dir={"relaplace": "relaplace", "relaplace_models": "models"},
)

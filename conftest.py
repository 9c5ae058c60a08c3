"""Docstring examples see np, xr and xda, and run in a scratch folder."""

import sys

import numpy as np
import pytest
import xarray as xr

import xda


@pytest.fixture(autouse=True)
def _docstring_setting(request, doctest_namespace):
    doctest_namespace.update(np=np, xr=xr, xda=xda)
    if isinstance(request.node, pytest.DoctestItem):
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")

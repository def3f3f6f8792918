import re
from pathlib import Path

from setuptools import find_packages, setup

HERE = Path(__file__).parent
README = HERE / "README.md"
TEXT = ["onnxruntime", "tokenizers", "huggingface_hub"]
SERVE = ["fastapi>=0.115", "pydantic>=2.7", "uvicorn>=0.30", "prometheus_client>=0.20"]
SQL = ["sqlalchemy>=2.0"]

setup(
    name="danser-tf",
    version=re.findall(r'__version__ = "(.+)"', (HERE / "danser_tf/__init__.py").read_text())[0],
    description="DANSER, the dual graph attention social recommender, in TensorFlow 2 and Keras 3",
    long_description=README.read_text(encoding="utf-8") if README.exists() else "",
    long_description_content_type="text/markdown",
    python_requires=">=3.11",
    packages=find_packages(include=["danser_tf", "danser_tf.*"]),
    install_requires=[
        line
        for line in (HERE / "requirements.txt").read_text().splitlines()
        if not line.startswith("pytest")
    ],
    extras_require={
        "gpu": ["tensorflow[and-cuda]"],
        "formats": ["pyarrow", "openpyxl"],
        "text": TEXT,
        "serve": [*SERVE, *SQL],  # `update` reads the server's events as a database
        "spark": ["pyspark[sql]>=4.0"],
        "sql": SQL,
        "experiments": ["matplotlib"],
        "peers": ["scikit-surprise", "myfm", "implicit", "lightfm-next", "scikit-learn"],
        "test": [
            "pytest",
            "pytest-xdist",
            "pyarrow",
            "openpyxl",
            "matplotlib",
            "polars",
            "networkx",
            "joblib",
            *TEXT,
            *SERVE,
            *SQL,
        ],
    },
    entry_points={"console_scripts": ["danser = danser_tf.cli:launch"]},
)

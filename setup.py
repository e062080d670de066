"""Builds with colcon, and installs with pip."""

from glob import glob

from setuptools import find_packages, setup

NAME = "vslam_observer_ros"
NODES = ("tracker", "egomotion", "observer", "player", "disco")

setup(
    name=NAME,
    version="0.1.0",
    description="Monocular visual SLAM for UAVs with an equivariant observer, for ROS 2",
    maintainer="vslam_observer_ros maintainers",
    maintainer_email="maintainers@example.com",
    license="Apache-2.0",
    python_requires=">=3.10",
    packages=find_packages(include=[NAME, f"{NAME}.*"]),
    package_data={NAME: ["py.typed", "offline/report/*.css", "offline/report/*.js"]},
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{NAME}"]),
        (f"share/{NAME}", ["package.xml"]),
        *(
            (f"share/{NAME}/{folder}", glob(f"{folder}/*.*"))
            for folder in ("launch", "config", "rviz")
        ),
    ],
    install_requires=[
        # The three nodes.
        "beautifulsoup4>=4.10",
        "numpy>=1.21",
        "opencv-python-headless>=4.5.4",
        "pymap3d",
        "pyyaml",
        "rasterio",
        "transforms3d",
        # The commands, the Python interface, the player and the Disco node.
        "av>=13.1",
        "gtsam>=4.2",
        'numpy<2; python_version < "3.11"',  # there pip finds only GTSAM 4.2, built for NumPy 1
        "laspy>=2.2",
        "lz4",
        "matplotlib",
        "mcap",
        "plotly>=6",
        "pymavlink",
        "pyproj",
        "python-dateutil",
        "pyulog",
        "rosbags>=0.10.11",
        "scipy",
        'telemetry-parser>=0.3; python_version < "3.13"',  # later ones have no wheel
        "threadpoolctl>=3.5",
        "tqdm",
        "zstandard",
    ],
    extras_require={"test": ["evo", "hypothesis", "playwright", "pytest", "pytest-xdist"]},
    entry_points={
        "console_scripts": [
            f"vslam-observer = {NAME}.cli.main:main",
            *(f"{node}_node = {NAME}.nodes.main:{node}" for node in NODES),
        ]
    },
    zip_safe=False,
)

from setuptools import find_packages, setup

# Host applications are very often called `app`, so ours installs under another name.
FOLDERS = {"turnwire": "app", "turnwire.adapters": "adapters"}

setup(
    package_dir=FOLDERS,
    # The `find:` directive of setup.cfg cannot follow a renamed folder.
    packages=[*FOLDERS, *(f"{name}.{sub}" for name, path in FOLDERS.items() for sub in find_packages(path))],
)

"""MSCAD: the method, the path of its atoms, and the checks of what it assumes."""

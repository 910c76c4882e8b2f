"""The built-in estimators, a file each. `registry` lists them."""

"""Drop-in replacements for classes of scikit-learn and SciPy. Import them from `dkde`."""

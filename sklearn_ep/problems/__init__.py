"""Problems: what is solved. Import them from :mod:`sklearn_ep`."""

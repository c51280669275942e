"""What is to be fitted: the request, the hold-out, the scaling, and the check of an answer."""

"""CP and Waring decompositions, and bounds on tensor rank. They know nothing of decoupling."""

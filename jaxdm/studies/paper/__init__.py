"""The set-ups, numbers and trends of C.-L. Shan, arXiv:1103.4049."""

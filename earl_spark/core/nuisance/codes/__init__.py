"""An effect for each of thousands of codes, added to a model that has seen only the commonest."""

"""What is fitted to a training set: relevance, reducers, classifiers and decisions."""

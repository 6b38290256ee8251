"""A folder for each feature. One knows another only by the names that its folder exports."""

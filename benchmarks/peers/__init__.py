"""What epibatch is measured against."""

"""What a caller asks for, checked and ready to compile."""

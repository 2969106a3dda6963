"""Results that appear whole, and the parts that shards make of them."""

"""What `jaxqn.storage` knows of earlier formats and of other libraries."""

"""Who hears whom: path loss, measured links, association and neighbourhoods."""

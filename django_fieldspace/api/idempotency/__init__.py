"""``Idempotency-Key``: a write leaves a receipt, and a repeat is answered from that."""

"""What people call the values of labels."""

PARTNERS = {"none": "Our own calls", "default": "Unnamed partner", "other": "Further partners"}
ROLES = {"controlling": "Floor decided here", "non-controlling": "Floor decided by a partner"}
DENIALS = {
    "another_has_permission": "Someone else talks",
    "internal_error": "Server error",
    "only_one_participant": "Alone in the call",
    "retry_after": "Asked again too soon",
    "receive_only": "May only listen",
    "no_resources": "No resources",
    "queue_full": "Queue full",
    "own": "The relay gave up on it",
    "other": "Other cause",
}
REVOKES = {
    "only_one_client": "Alone in the call",
    "burst_too_long": "Talked too long",
    "no_permission": "Talked without the floor",
    "pre_empted": "A higher priority took over",
    "no_resources": "No resources",
    "by_another_client": "Stopped by another user",
    "own": "Silent for too long",
    "other": "Other cause",
}
DROPS = {
    "unknown_source": "wrong address or port",
    "unauthenticated": "wrong key",
    "replayed": "seen before",
    "malformed": "unreadable",
    "rate_limited": "too many",
    "send_failed": "cannot be sent",
    "unknown_reference": "for nobody in the call",
    "no_addressee": "not said for whom",
    "not_authorised": "not allowed",
}
TALKERS = {"participant": "our talkers", "controller": "its talkers"}

-- The table of Yakgate\Operations. In MySQL, make args MEDIUMTEXT.
CREATE TABLE server_operations (
    id           CHAR(32) PRIMARY KEY,
    server_id    VARCHAR(253) NOT NULL,
    type         VARCHAR(64) NOT NULL,
    args         TEXT NOT NULL,
    created_at   BIGINT NOT NULL,
    job_id       VARCHAR(64),
    outcome      VARCHAR(32),
    -- Only poll() and resumeOverdue() use the rest.
    -- 'needed' or 'done' if the job is contradicted.
    review       VARCHAR(8),
    polls        INTEGER NOT NULL DEFAULT 0,
    -- NULL once polling has stopped.
    next_poll_at BIGINT DEFAULT 0
);
CREATE INDEX server_operations_next_poll_at ON server_operations (next_poll_at);

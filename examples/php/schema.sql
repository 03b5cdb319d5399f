-- The table of Yakgate\Operations. In MySQL, make args MEDIUMTEXT.
CREATE TABLE server_operations (
    id         CHAR(32) PRIMARY KEY,
    server_id  VARCHAR(253) NOT NULL,
    type       VARCHAR(64) NOT NULL,
    args       TEXT NOT NULL,
    created_at BIGINT NOT NULL,
    job_id     VARCHAR(64),
    outcome    VARCHAR(32)
);

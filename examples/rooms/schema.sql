CREATE TABLE rooms (
    id                  bigint PRIMARY KEY,
    name                text   NOT NULL,
    -- What every member may do. A member's row adds to it.
    default_permissions text[] NOT NULL,
    version             bigint NOT NULL DEFAULT 1
);

CREATE TABLE members (
    room_id     bigint REFERENCES rooms ON DELETE CASCADE,
    user_id     bigint,
    permissions text[] NOT NULL DEFAULT '{}',
    version     bigint NOT NULL DEFAULT 1,
    PRIMARY KEY (room_id, user_id)
);
CREATE INDEX ON members (user_id);

CREATE TABLE bans (
    room_id bigint REFERENCES rooms ON DELETE CASCADE,
    user_id bigint,
    PRIMARY KEY (room_id, user_id)
);

CREATE TABLE playlists (
    room_id bigint REFERENCES rooms ON DELETE CASCADE,
    name    text,
    PRIMARY KEY (room_id, name)
);

-- A DELETE tells the worker only the primary key, so each domain's key columns are part of it.
CREATE TABLE media (
    room_id  bigint,
    playlist text,
    id       bigint GENERATED ALWAYS AS IDENTITY,
    title    text NOT NULL,
    url      text NOT NULL,
    PRIMARY KEY (room_id, playlist, id),
    FOREIGN KEY (room_id, playlist) REFERENCES playlists ON DELETE CASCADE
);

CREATE TABLE playback (
    room_id bigint PRIMARY KEY REFERENCES rooms ON DELETE CASCADE,
    url     text    NOT NULL,
    seconds float8  NOT NULL,
    playing boolean NOT NULL,
    version bigint  NOT NULL DEFAULT 1
);

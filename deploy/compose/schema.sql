CREATE TABLE rooms (
    id      bigint PRIMARY KEY,
    name    text NOT NULL,
    version bigint NOT NULL DEFAULT 1
);
INSERT INTO rooms (id, name) VALUES (1, 'Lobby'), (2, 'Library');

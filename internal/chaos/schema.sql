-- Only fenced writers change registers. A row's value is the id of the write that stored it.
CREATE TABLE registers (key int PRIMARY KEY, value bigint NOT NULL, version bigint NOT NULL);

-- Each counter has one writer, fenced or not as it pleases, so its value only rises.
CREATE TABLE counters (LIKE registers INCLUDING ALL);

-- Every write adds its id here in its own transaction. That settles a COMMIT whose reply was lost.
CREATE TABLE journal (id bigint PRIMARY KEY, committed boolean NOT NULL);

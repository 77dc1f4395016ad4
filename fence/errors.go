package fence

import (
	"github.com/fencepost-cdc/fencepost/internal/client"
	"github.com/fencepost-cdc/fencepost/internal/registry"
	"github.com/fencepost-cdc/fencepost/internal/store"
)

// Test for these with errors.Is. Each error that comes from Redis is one of the first five.
var (
	// ErrUnavailable means that Redis cannot be reached or cannot serve: down, full, read-only or failing over.
	ErrUnavailable = store.ErrUnavailable
	// ErrTimeout means that Redis did not answer in time.
	ErrTimeout = store.ErrTimeout
	// ErrAuth means that Redis refused the credentials, or that its ACL forbids a command.
	ErrAuth = store.ErrAuth
	// ErrInvalid means that an option or argument is wrong, or that Redis or PostgreSQL holds what this release cannot use.
	ErrInvalid = store.ErrInvalid
	// ErrConflict means that another transaction kept a key reserved for too long. Nothing was written.
	ErrConflict = store.ErrConflict

	// ErrBadKey means an unknown domain, or a key that does not fit its domain's columns.
	ErrBadKey = registry.ErrBadKey
	// ErrNotSetUp means that no worker has set up this prefix in this database.
	ErrNotSetUp = registry.ErrNotSetUp
	// ErrNotWritten means that a reserved row neither got its version nor was deleted. The transaction was rolled back.
	ErrNotWritten = client.ErrNotWritten
	// ErrCommitUnknown means that COMMIT may or may not have happened. Caches are right either way.
	// After any other error of a write, nothing was committed.
	ErrCommitUnknown = client.ErrCommitUnknown
)

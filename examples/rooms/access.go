package main

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/fencepost-cdc/fencepost/cache"
	"github.com/fencepost-cdc/fencepost/fence"
)

type permission string

const (
	// anyone marks a route that needs no membership.
	anyone permission = ""
	view   permission = "view"
	chat   permission = "chat"
	play   permission = "play"
	manage permission = "manage"
)

type permissions []permission

var allPermissions = permissions{chat, manage, play, view}

func (p permissions) validate() error {
	if p == nil || slices.ContainsFunc(p, func(one permission) bool { return !slices.Contains(allPermissions, one) }) {
		return fmt.Errorf("%w: permissions must be a list drawn from %q", errBadRequest, allPermissions)
	}
	return nil
}

// membership is the key of a member, and of a ban.
type membership struct{ Room, User int64 }

func (m membership) member() fence.Key   { return fence.KeyOf("member", m.Room, m.User) }
func (m membership) ban() fence.Key      { return fence.KeyOf("ban", m.Room, m.User) }
func (m membership) roomList() fence.Key { return fence.KeyOf("user_rooms", m.User) }

// accessSources is all that loadAccess reads. So one write to a room rejects what is cached for each
// of its members, while a write to a member leaves the others alone.
func accessSources(m membership) []fence.Key {
	return []fence.Key{m.member(), fence.KeyOf("room", m.Room), m.ban()}
}

func (s *service) loadAccess(ctx context.Context, m membership) (p permissions, version int64, err error) {
	err = s.pool.QueryRow(ctx, `
		SELECT ARRAY(SELECT DISTINCT unnest(r.default_permissions || m.permissions) ORDER BY 1), m.version
		FROM members m JOIN rooms r ON r.id = m.room_id
		WHERE (m.room_id, m.user_id) = ($1, $2) AND NOT EXISTS (SELECT FROM bans WHERE (room_id, user_id) = ($1, $2))`,
		m.Room, m.User).Scan(&p, &version)
	return p, version, err
}

// require confirms a cached "no" with PostgreSQL, so that even a grant made in psql works at once.
func (s *service) require(ctx context.Context, m membership, needs permission) error {
	allows := func(p permissions) bool { return slices.Contains(p, needs) }
	p, err := s.access.GetConfirmed(ctx, m, allows)
	switch {
	case errors.Is(err, cache.ErrNotFound):
		return fmt.Errorf("%w: you are not a member of this room", errForbidden)
	case err == nil && !allows(p):
		return fmt.Errorf("%w: you lack the %s permission", errForbidden, needs)
	}
	return err
}

func (s *service) getPermissions(ctx context.Context, c call) (permissions, error) {
	return s.access.Get(ctx, c.own())
}

package main

import (
	"errors"
	"net/http"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/fencepost-cdc/fencepost/cache"
	"github.com/fencepost-cdc/fencepost/fence"
)

// service is one node. It has its own L1 caches, and shares only PostgreSQL and Redis with the others.
type service struct {
	pool        *pgxpool.Pool
	coordinator *fence.Coordinator
	hub         *hub

	rooms     *cache.Cache[int64, room]
	userRooms *cache.Cache[int64, []int64]
	access    *cache.Cache[membership, permissions]
	playback  *cache.Cache[int64, playback]
	playlists *cache.Cache[int64, []string]
	media     *cache.Cache[playlistKey, []media]
}

func newService(pool *pgxpool.Pool, c *fence.Coordinator) (*service, error) {
	s := &service{pool: pool, coordinator: c}
	var errs [6]error
	s.rooms, errs[0] = cache.New(c, cache.Options[int64, room]{Domain: "room", LoadMany: s.loadRooms})
	s.userRooms, errs[1] = cache.New(c, cache.Options[int64, []int64]{Domain: "user_rooms", Load: s.loadUserRooms})
	s.access, errs[2] = cache.New(c, cache.Options[membership, permissions]{Name: "access", Sources: accessSources, Load: s.loadAccess})
	s.playlists, errs[3] = cache.New(c, cache.Options[int64, []string]{Domain: "room_playlists", Load: s.loadPlaylists})
	s.media, errs[4] = cache.New(c, cache.Options[playlistKey, []media]{Domain: "playlist_media", Load: s.loadMedia})
	// Players poll this, and a second's delay does no harm, so a hit need not ask Redis.
	s.playback, errs[5] = cache.New(c, cache.Options[int64, playback]{Domain: "playback", Load: s.loadPlayback, Mode: cache.Within(time.Second)})
	return s, errors.Join(errs[:]...)
}

// routes names the permission that each route needs in its room.
func (s *service) routes() http.Handler {
	mux := http.NewServeMux()
	route := func(pattern string, needs permission, h handler) { mux.Handle(pattern, s.guard(needs, h)) }

	route("GET /rooms", anyone, query(s.listRooms))
	route("POST /rooms/{room}", anyone, command(s.createRoom))
	route("GET /rooms/{room}", view, query(s.getRoom))
	route("PUT /rooms/{room}", manage, command(s.updateRoom))
	route("GET /rooms/{room}/permissions", view, query(s.getPermissions))

	route("POST /rooms/{room}/members", anyone, action(s.join))
	route("PUT /rooms/{room}/members/{user}", manage, command(s.grant))
	route("DELETE /rooms/{room}/members/{user}", manage, action(s.kick))
	route("PUT /rooms/{room}/bans/{user}", manage, action(s.ban))
	route("DELETE /rooms/{room}/bans/{user}", manage, action(s.unban))

	route("GET /rooms/{room}/playback", view, query(s.getPlayback))
	route("PUT /rooms/{room}/playback", play, command(s.setPlayback))
	route("GET /rooms/{room}/playlists", view, query(s.listPlaylists))
	route("GET /rooms/{room}/playlists/{playlist}", view, query(s.listMedia))
	route("POST /rooms/{room}/playlists/{playlist}", play, command(s.addMedia))
	route("DELETE /rooms/{room}/playlists/{playlist}", play, action(s.deletePlaylist))

	route("POST /rooms/{room}/messages", chat, command(s.say))
	route("GET /rooms/{room}/feed", view, s.feed)
	return mux
}

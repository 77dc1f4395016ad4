postgres:
  url: ${DATABASE_URL:-postgres://localhost/rooms}
redis:
  url: ${REDIS_URL:-redis://localhost:6379/0}

domains:
  - {name: room, table: rooms, key: [id], version: version}
  - {name: member, table: members, key: [room_id, user_id], version: version}
  - {name: playback, table: playback, key: [room_id], version: version}
  # A ban is there or not, so it needs no version.
  - {name: ban, table: bans, key: [room_id, user_id]}
  # These stand for sets of rows: any change among them invalidates the key.
  - {name: user_rooms, table: members, key: [user_id]}
  - {name: room_playlists, table: playlists, key: [room_id]}
  - {name: playlist_media, table: media, key: [room_id, playlist]}

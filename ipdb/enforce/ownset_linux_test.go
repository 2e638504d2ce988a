package enforce

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func FuzzOwnSetName(f *testing.F) {
	f.Add("ban6_64_proto_port.2", []byte("0123456789abcdef\x06\x00\x00\x00\x00\x16\x00\x00"))
	f.Add("ban4_300.1", []byte("1234"))
	f.Add("list4.1", []byte("1234"))
	f.Add("ban4_32_of_jail/3asshd.1", []byte("1234"))
	f.Fuzz(func(t *testing.T, name string, key []byte) {
		table := Table{groups: &groups{numbers: map[string]uint16{}}}
		for _, set := range table.parseOwnSets([]string{name}) {
			again := table.parseOwnSets([]string{table.newOwnSet(set.shape, set.list, nil).Name})
			require.Len(t, again, 1)
			require.Equal(t, set.shape, again[0].shape)
			if len(key) == int(set.KeyType.Bytes) {
				require.True(t, set.shape.parseKey(key).Prefix.IsValid())
			}
		}
	})
}

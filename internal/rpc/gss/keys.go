package gss

import (
	"crypto/aes"
	"crypto/hmac"
	"crypto/rand"
	"slices"

	"github.com/jcmturner/gokrb5/v8/crypto"
	"github.com/jcmturner/gokrb5/v8/crypto/common"
	"github.com/jcmturner/gokrb5/v8/crypto/etype"
	"github.com/jcmturner/gokrb5/v8/iana/errorcode"
	"github.com/jcmturner/gokrb5/v8/iana/etypeID"
	"github.com/jcmturner/gokrb5/v8/types"
)

// maxDigest is the longest checksum of any type that we accept.
const maxDigest = 24

// encryptionTypes returns the types that we accept, best first.
func encryptionTypes() []int32 {
	return []int32{
		etypeID.AES256_CTS_HMAC_SHA384_192, etypeID.AES256_CTS_HMAC_SHA1_96,
		etypeID.AES128_CTS_HMAC_SHA256_128, etypeID.AES128_CTS_HMAC_SHA1_96,
	}
}

// keySize returns 0 for a type that we refuse. gokrb5's own size for type 20 is wrong.
func keySize(keyType int32) int {
	switch keyType {
	case etypeID.AES128_CTS_HMAC_SHA1_96, etypeID.AES128_CTS_HMAC_SHA256_128:
		return 16
	case etypeID.AES256_CTS_HMAC_SHA1_96, etypeID.AES256_CTS_HMAC_SHA384_192:
		return 32
	}
	return 0
}

func usable(key types.EncryptionKey) bool {
	return len(key.KeyValue) > 0 && len(key.KeyValue) == keySize(key.KeyType)
}

func weakType(keyType int32) error {
	return refusal(errorcode.KDC_ERR_ETYPE_NOSUPP, "a key of encryption type %d is refused; only AES keys (types 17 to 20) are accepted", keyType)
}

func randomKey(keyType int32) types.EncryptionKey {
	key := types.EncryptionKey{KeyType: keyType, KeyValue: make([]byte, keySize(keyType))}
	rand.Read(key.KeyValue)
	return key
}

// derivedKey is a key for one purpose (RFC 3961 5.3). gokrb5 would derive it anew
// for each message, which costs more than using it.
type derivedKey struct {
	kind  etype.EType
	value []byte
}

func derive(base types.EncryptionKey, label []byte) (derivedKey, error) {
	if !usable(base) {
		return derivedKey{}, weakType(base.KeyType)
	}
	kind, err := crypto.GetEtype(base.KeyType)
	if err != nil {
		return derivedKey{}, err
	}
	value, err := kind.DeriveKey(base.KeyValue, label)
	return derivedKey{kind, value}, err
}

func (k derivedKey) digestSize() int { return k.kind.GetHMACBitLength() / 8 }

// digest returns the checksum of a followed by b.
func (k derivedKey) digest(a, b []byte) []byte {
	mac := hmac.New(k.kind.GetHashFunc(), k.value)
	mac.Write(a)
	mac.Write(b)
	return mac.Sum(nil)[:k.digestSize()]
}

// cipher encrypts for one key usage (RFC 3962 6, RFC 8009 5).
type cipher struct{ encryption, integrity derivedKey }

func newCipher(base types.EncryptionKey, usage uint32) (c cipher, err error) {
	if c.encryption, err = derive(base, common.GetUsageKe(usage)); err == nil {
		c.integrity, err = derive(base, common.GetUsageKi(usage))
	}
	return c, err
}

// tag returns the checksum that follows the ciphertext. The SHA-1 types cover the
// plaintext; the SHA-2 types cover the initial vector and the ciphertext.
func (c cipher) tag(plain, encrypted []byte) []byte {
	if c.encryption.kind.GetETypeID() <= etypeID.AES256_CTS_HMAC_SHA1_96 {
		return c.integrity.digest(plain, nil)
	}
	return c.integrity.digest(make([]byte, aes.BlockSize), encrypted)
}

// encrypt returns the ciphertext of a followed by b.
func (c cipher) encrypt(a, b []byte) ([]byte, error) {
	var confounder [aes.BlockSize]byte
	rand.Read(confounder[:])
	plain := slices.Concat(confounder[:], a, b)
	_, encrypted, err := c.encryption.kind.EncryptData(c.encryption.value, plain)
	if err != nil {
		return nil, err
	}
	return append(encrypted, c.tag(plain, encrypted)...), nil
}

func (c cipher) decrypt(message []byte) ([]byte, error) {
	end := len(message) - c.integrity.digestSize()
	if end < aes.BlockSize {
		return nil, ErrDefective
	}
	plain, err := c.encryption.kind.DecryptData(c.encryption.value, message[:end])
	if err != nil || !hmac.Equal(message[end:], c.tag(plain, message[:end])) {
		return nil, ErrIntegrity
	}
	return plain[aes.BlockSize:], nil
}

// sealPart makes the encrypted part of a Kerberos message.
func sealPart(key types.EncryptionKey, usage uint32, plain []byte) (types.EncryptedData, error) {
	c, err := newCipher(key, usage)
	if err != nil {
		return types.EncryptedData{}, err
	}
	encrypted, err := c.encrypt(plain, nil)
	return types.EncryptedData{EType: key.KeyType, Cipher: encrypted}, err
}

// openPart decrypts and decodes the encrypted part of a Kerberos message.
func openPart(key types.EncryptionKey, usage uint32, part types.EncryptedData, into interface{ Unmarshal([]byte) error }) error {
	c, err := newCipher(key, usage)
	if err != nil {
		return err
	}
	plain, err := c.decrypt(part.Cipher)
	if err == nil && !decode(into, plain) {
		return ErrDefective
	}
	return err
}

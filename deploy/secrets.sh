#!/usr/bin/env bash
# Makes a cluster's secrets in a new directory: a cluster key, the roles "admin"
# and "reader" with their passwords, and a certificate from a new authority.
# Usage: deploy/secrets.sh DIR [HOST...]    (default hosts: n1 n2 n3)
set -euo pipefail
dir=${1:?usage: $0 DIR [HOST...]}
shift
[ $# -gt 0 ] || set -- n1 n2 n3

names=DNS:localhost,IP:127.0.0.1
for host; do
	if [[ $host =~ ^[0-9.]+$ || $host =~ ^[0-9A-Fa-f.]*:[0-9A-Fa-f:.]+$ ]]; then
		names+=,IP:$host
	elif [[ $host =~ ^[A-Za-z0-9*][A-Za-z0-9.-]*$ ]]; then
		names+=,DNS:$host
	else
		echo "$0: '$host' is neither a host name nor an IP address" >&2
		exit 2
	fi
done

# mkdir fails if the directory exists, so no secret is ever overwritten.
mkdir -m 700 -- "$dir"
cd -- "$dir"
dir=$PWD
trap '[ $? = 0 ] || rm -rf "$dir"' EXIT
umask 077

for secret in cluster.key admin.password reader.password; do
	openssl rand -hex 32 >"$secret"
done
cat >roles.json <<END
[
  {"role": "admin", "password": "$(<admin.password)", "perms": ["Full_access"]},
  {"role": "reader", "password": "$(<reader.password)", "perms": ["Read_only"]}
]
END

cat >openssl.conf <<END
[req]
distinguished_name = name
[name]
[authority]
basicConstraints = critical,CA:TRUE
keyUsage = critical,keyCertSign
subjectKeyIdentifier = hash
[node]
extendedKeyUsage = serverAuth
authorityKeyIdentifier = keyid
subjectAltName = $names
END
for key in ca.key tls.key; do
	openssl ecparam -name prime256v1 -genkey -noout -out "$key"
done
openssl req -config openssl.conf -x509 -sha256 -extensions authority -days 3650 -subj '/CN=kvd authority' -key ca.key -out ca.crt
openssl req -config openssl.conf -new -subj /CN=kvd -key tls.key |
	openssl x509 -req -sha256 -extfile openssl.conf -extensions node -days 825 -CA ca.crt -CAkey ca.key \
		-set_serial "0x$(openssl rand -hex 16)" -out tls.crt 2>openssl.log || { cat openssl.log >&2 && exit 1; }
rm openssl.conf openssl.log

# A container's user must be able to read what is mounted into it. On the host, the directory keeps others out.
chmod 644 cluster.key roles.json tls.crt tls.key ca.crt
echo "Made $dir, with a certificate for $names."

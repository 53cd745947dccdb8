package SignedUrls::Jwks;

# An identity provider's JWK set and tokens, from Node's crypto module. The keys are those of key_pair().

use strict;
use warnings;

use Exporter qw(import);
use JSON::PP qw(encode_json);

use SignedUrls::Nginx;
use SignedUrls::Sign;

our @EXPORT = qw(jwk_set es256_token);

# The value of a JavaScript expression, in which "key" is the private key NAME.key.
sub evaluate {
    my ($t, $name, $expression) = @_;
    my $script = "const crypto = require('crypto'), key = require('fs').readFileSync(process.argv[1]); process.stdout.write($expression)";
    return succeed('node', '-e', $script, $t->dir . "/$name.key");
}

sub jwk_set {
    my ($t, $name) = @_;
    return evaluate($t, $name, 'JSON.stringify({ keys: [crypto.createPublicKey(key).export({ format: "jwk" })] })');
}

sub es256_token {
    my ($t, $name, $claims) = @_;
    my $signed = unpadded('{"alg":"ES256"}') . '.' . unpadded(encode_json($claims));
    return "$signed." . evaluate($t, $name, "crypto.sign('sha256', Buffer.from('$signed'), { key, dsaEncoding: 'ieee-p1363' }).toString('base64url')");
}

1;

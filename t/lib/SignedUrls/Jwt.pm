package SignedUrls::Jwt;

# HS256 tokens on Perl's own digest. They share nothing with the code under test.

use strict;
use warnings;

use Digest::SHA qw(hmac_sha256);
use Exporter qw(import);
use JSON::PP;
use MIME::Base64 qw(decode_base64url);

use SignedUrls::Sign;

our @EXPORT = qw($JWT_SECRET jwt jwt_of_json limited payload_of);

our $JWT_SECRET = 'right-secret-' x 3;

sub jwt_of_json {
    my $signed = unpadded('{"alg":"HS256"}') . '.' . unpadded($_[0]);
    return "$signed." . unpadded(hmac_sha256($signed, $JWT_SECRET));
}

# A token with these claims. By default it opens every path for ten minutes.
sub jwt { return jwt_of_json(JSON::PP->new->utf8->canonical->encode({ exp => time + 600, path => '/*', @_ })) }

# A link to the path, with these fields in signed_urls.
sub limited {
    my ($path, %fields) = @_;
    return "$path?token=" . jwt(signed_urls => \%fields);
}

# The claims of the token in a link.
sub payload_of { return decode_json(decode_base64url(($_[0] =~ /token=[\w-]+\.([\w-]+)/)[0])) }

1;

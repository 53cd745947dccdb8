package SignedUrls::Sign;

# Signers on Perl's own digests. They share nothing with the code under test.
#
# Each takes path, expires and secret. sent_path and sent_expires make a link that sends
# something else than it signs.

use strict;
use warnings;

use Digest::MD5 qw(md5 md5_hex);
use Digest::SHA qw(hmac_sha256 hmac_sha256_hex);
use Exporter qw(import);
use MIME::Base64 qw(decode_base64url encode_base64);
use POSIX qw(strftime);

our @EXPORT = qw(
    link_defaults base64 base64url unpadded escape
    cloudflare cdn77_hash cdn77_query cdn77_path alibaba_b akamai edgecdnx session_cookie cookie_of grant_of
);

sub link_defaults {
    my %link = (expires => time + 600, secret => 'right-secret', @_);
    return (sent_path => $link{path}, sent_expires => $link{expires}, %link);
}

sub base64    { return encode_base64($_[0], '') }
sub base64url { return base64($_[0]) =~ tr{+/}{-_}r }
sub unpadded  { return base64url($_[0]) =~ tr/=//dr }
sub escape    { return $_[0] =~ s/([^A-Za-z0-9._~-])/sprintf '%%%02X', ord $1/ger }

sub cloudflare {
    my %link = link_defaults(@_);
    my $mac  = escape(base64(hmac_sha256("$link{path}\@$link{expires}", $link{secret})));
    return "$link{sent_path}?mac=$mac&expiry=$link{sent_expires}";
}

sub cdn77_hash {
    my ($scope, %link) = @_;
    return base64url(md5($link{expires} . $scope . ($link{ip} ? "$link{ip} " : '') . $link{secret}));
}

sub cdn77_query {
    my %link = link_defaults(@_);
    return "$link{sent_path}?secure=" . cdn77_hash($link{path}, %link) . ",$link{sent_expires}";
}

sub cdn77_path {
    my %link  = link_defaults(@_);
    my $scope = $link{scope} // ($link{path} =~ s{/[^/]*$}{}r || '/');
    return '/' . cdn77_hash($scope, %link) . ",$link{sent_expires}$link{sent_path}";
}

# With the default ttl and time zone. "after" is a rule's path to put the token behind.
sub alibaba_b {
    my %link = link_defaults(@_);
    my ($time, $sent) = map { strftime '%Y%m%d%H%M', gmtime $_ - 1800 + 8 * 3600 } @link{qw(expires sent_expires)};
    return ($link{after} // '') . "/$sent/" . md5_hex("$link{secret}$time$link{path}") . $link{sent_path};
}

# Also takes acl, before (fields ahead of exp), after (fields behind acl), salt and hmac (a function).
sub akamai {
    my %link  = (before => '', after => '', hmac => \&hmac_sha256_hex, link_defaults(secret => 'aabbccdd', @_));
    my $token = sub { "$link{before}exp=$_[0]" . ($link{acl} ? "~acl=$link{acl}" : '') . $link{after} };
    my $text  = $token->($link{expires}) . ($link{acl} ? '' : "~url=$link{path}") . ($link{salt} ? "~salt=$link{salt}" : '');
    return "$link{sent_path}?__token__=" . $token->($link{sent_expires}) . '~hmac=' . $link{hmac}->($text, pack 'H*', $link{secret});
}

# Also takes base, and optionally key, prefix (a URL), ip and query.
sub edgecdnx {
    my %link  = (key => 'k1', link_defaults(@_));
    my $query = sub {
        join '&', $link{query} // (), ($link{prefix} ? 'EX-UrlPrefix=' . base64url($link{prefix}) : ()),
            "EX-Expires=$_[0]", "EX-KeyName=$link{key}", ($link{ip} ? "EX-Client-IP=$link{ip}" : ());
    };
    my $mac = hmac_sha256_hex("$link{base}$link{path}?" . $query->($link{expires}), $link{secret});
    return "$link{sent_path}?" . $query->($link{sent_expires}) . "&EX-Sign=$mac";
}

# EdgeCDN-X's cookie, from prefix, and optionally key, service and more (JSON fields).
sub session_cookie {
    my %link = (key => 'k1', more => '', link_defaults(@_));
    my $host = $link{service} // ($link{prefix} =~ m{//([^/]+)})[0];
    my $url  = base64url($link{prefix});
    my $json = qq({"keyName":"$link{key}","expires":$link{expires},"service":"$host","url":"$url"$link{more}});
    return 'ex-sec-session=' . base64url($json) . '.' . base64url(hmac_sha256($json, $link{secret}));
}

# The name=value that a response sets.
sub cookie_of { return ($_[0]{'set-cookie'} // '') =~ s/;.*//sr }

# The JSON in a cookie or a path segment.
sub grant_of { return decode_base64url(($_[0] =~ /(?:=|su-grant-)([\w=-]+)\./)[0]) }

1;

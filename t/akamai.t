#!/usr/bin/env perl

# Akamai's tokens. sdks.t has those that its SDKs make.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Digest::SHA qw(hmac_sha1_hex);
use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

my $t = SignedUrls::Nginx->new->write('policy.yaml' => <<'END')->start(<<'END');
default: { algorithm: akamai, secret: aabbccdd }
exceptions:
  - { path: /salted/, algorithm: akamai, secret: AABBCCDD, hash: sha1, salt: pepper, signField: hdnts }
END
server { listen 127.0.0.1:%%PORT%%; signed_urls_config policy.yaml; }
END

sub in_cookie { my ($path, $token) = split /\?/, $_[0], 2; return [$path, cookie => $token] }

my @keys = (secret => 'aabbccdd', wrong => 'aabbccde');
$t->basics(URL    => '/v/a/file',      \&akamai, @keys);
$t->basics(ACL    => '/v/a/file',      sub { akamai(acl => '/x!/v/a/*', @_) }, @keys, moved => 'out_of_scope');
$t->basics(cookie => '/v/a/file',      sub { in_cookie(akamai(@_)) }, @keys);
$t->basics(salt   => '/salted/a/file', sub { akamai(salt => 'pepper', hmac => \&hmac_sha1_hex, @_) =~ s/__token__/hdnts/r }, @keys);

my @file = (path => '/v/a/file');
my $acl  = akamai(@file, acl => '/v/*');
$t->verdict_is($_->[0], $_->[1], $_->[2]) for (
    [$acl =~ s/(__token__=)(.*)/$1 . escape($2)/er,            'valid',         'a token encoded on the way'],
    [akamai(@file, acl => '%2Fv%2F*'),                         'valid',         'an ACL that its signer encoded'],
    [akamai(@file, acl => '/v/a/fil'),                         'out_of_scope',  'an ACL matches the whole path'],
    [akamai(path => '/%76/a/file', acl => '/v/*'),             'out_of_scope',  'as it was sent'],
    [akamai(path => '/v/../w/file', acl => '/v/*'),            'malformed',     'and cannot be climbed out of'],
    [akamai(@file, acl => '/x/*', after => '~acl=/*'),         'malformed',     'a field twice'],
    [akamai(path => '/x~acl=/*') =~ s{.*\?(.*)~hmac}{/v/a/file?$1~url=/x~acl=/*~hmac}r, 'malformed', "a URL's token passed off as an ACL"],
    [akamai(@file, after => '~salt=x'),                        'malformed',     'salt inside the token'],
    [[akamai(@file, secret => '00'), cookie => in_cookie($acl)->[2]], 'bad_signature', 'the query goes before the cookie'],
);

$t->stop;
done_testing;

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
  - { path: /query/, algorithm: akamai, secret: aabbccdd, signQuery: true }
  - { path: /header/, algorithm: akamai, secret: aabbccdd, from: header }
  - { path: /both/, algorithm: akamai, secret: aabbccdd, from: [header, query] }
  - { path: /open/, algorithm: allow }
END
server { listen 127.0.0.1:%%PORT%%; signed_urls_config policy.yaml; underscores_in_headers on; rewrite ^/open(/.*) $1; }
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

sub in_header { my ($path, $token) = split /\?__token__=/, $_[0], 2; return [$path, headers => ["__Token__: $token"]] }

$t->basics(header => '/header/a/file', sub { in_header(akamai(@_)) }, @keys);
$t->serve('/both/file', '/query/a', '/query/a b', '/query/a?w=1');
my ($for_header, $for_both, $for_query) = map { akamai(path => $_) } '/header/a/file', '/both/file', '/query/a?w=1';
my $appended = $for_query =~ s/\?__/&__/r;
my $moved    = in_header(akamai(path => '/open/header/a/file', acl => '/*'));
$t->verdict_is($_->[0], $_->[1], $_->[2]) for (
    [in_header($acl),                                   'missing',       'no header is read by default'],
    [$for_header,                                       'missing',       'from: header takes no query'],
    [in_cookie($for_header),                            'missing',       'and no cookie'],
    [$moved,                                            'missing',       'a rewritten path is judged without the header'],
    [$for_both,                                         'valid',         'the second place serves'],
    [[$for_both, headers => ['__token__: x']],          'malformed',     'unless the first has a token'],
    [$appended,                                         'valid',         'signQuery'],
    [['/query/a?w=1', cookie => $for_query =~ s/.*\?//r], 'valid',       'with the token in a cookie'],
    [$appended =~ s/w=1/w=2/r,                          'bad_signature', 'a changed query'],
    ["$appended&h=1",                                   'bad_signature', 'a longer query'],
    [$appended =~ s/w=1&//r,                            'bad_signature', 'a dropped query'],
    [$for_query =~ s/\?/%3F/r,                          'bad_signature', 'the query cannot move into the name'],
    [akamai(path => '/query/a'),                        'valid',         'no query, no ?'],
    [akamai(path => '/query/a b?w=1', sent_path => '/query/a%20b') . '&w=1', 'valid', 'a decoded path before the query'],
);
is $t->request("/both/file?__token__=x", @{ in_header($for_both) }[1, 2])->{'x-uri'}, '/both/file', "the query's token goes, whichever decides";
like run($COMMAND, 'check', $t->write('bad.yaml' => 'default: { algorithm: akamai, secret: aa, from: body }')->dir . '/bad.yaml')->{err},
    qr/from: each must be one of query, cookie, header/, 'an unknown place';

$t->stop;
done_testing;

#!/usr/bin/env perl

# secure-link, held against nginx's own secure_link module.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Digest::MD5 qw(md5);
use MIME::Base64 qw(decode_base64url);
use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

my %templates = (
    plain  => '$secure_link_expires$uri $secret',
    bound  => '$secure_link_expires$uri$remote_addr $secret',
    keycdn => '$uri$secret$secure_link_expires',
    host   => '${host}:${arg_user}:$secure_link_expires:$uri:$secret',
);
my $t = SignedUrls::Nginx->new->write('policy.yaml' => join "\n", 'algorithms:',
    map {"  - { name: secure-link, path: /$_/, template: '$templates{$_}', secret: right-secret }"} keys %templates);
my $native = join "\n", map {
    my $md5 = $templates{$_} =~ s/\$uri\$secret/\${uri}\$secret/r =~ s/\$secret/right-secret/r;
    qq(location /$_/ { secure_link \$arg_md5,\$arg_expires; secure_link_md5 "$md5"; return 200 "[\$secure_link]"; })
} keys %templates;
$t->start(<<"END");
server { listen 127.0.0.1:%%PORT%%; signed_urls_config policy.yaml; }
server { listen 127.0.0.1:%%PORT_ours%%; signed_urls_config policy.yaml; signed_urls_log_level debug; location / { empty_gif; } }
server { listen 127.0.0.1:%%PORT_native%%; $native }
END

sub secure_link {
    my %link  = (user => '', link_defaults(@_));
    my %value = (secure_link_expires => $link{expires}, uri => $link{path}, secret => $link{secret},
        remote_addr => '127.0.0.1', host => '127.0.0.1', arg_user => $link{user});
    my $text = $templates{ (split m{/}, $link{path})[1] } =~ s/\$\{?(\w+)\}?/$value{$1}/gr;
    return "$link{sent_path}?" . ($link{user} && "user=$link{user}&") . 'md5=' . unpadded(md5($text)) . "&expires=$link{sent_expires}";
}

$t->basics($_ => "/$_/a/file", \&secure_link) for sort keys %templates;

sub both {
    my ($target, @options) = @_;
    my $ours = $t->request($target, port => 'ours', @options)->{'x-status'} // 'refused';
    return ({ '[1]' => 'valid', '[0]' => 'expired' }->{ $t->body($target, port => 'native', @options) } // 'refused',
        $ours =~ /^(?:valid|expired)$/ ? $ours : 'refused');
}

srand 20;
sub pick { return $_[rand @_] }
sub other { my ($now, @choices) = @_; return pick(grep { $_ ne $now } @choices) }

my @damages = (
    (sub { }) x 6,
    sub { $_ .= '&utm=a+b' },
    sub { s/\?/?xmd5=1&/ },
    sub { s/(md5=[^&]*)/$1==/ },
    sub { s/(md5=[^&]*)&(.*)/$2&$1/ },
    sub { s{^(/\w+)/}{$1//} },
    sub { my $at = int rand 21; s/(md5=.{$at})(.)/$1 . other($2, 'A' .. 'Z', 0 .. 9, '-', '_')/e },
    sub { my $at = int rand 22; s/(md5=.{$at})[^&]*/$1/ },
    sub { s/(md5=[^&]*)/$1A/ },
    sub { my $at = int rand 10; s/(expires=.{$at})(.)/$1 . other($2, 0 .. 9, 'x')/e },
    sub { s/&expires=\d+// },
    sub { s/expires=\d+/expires=/ },
    sub { s/md5=[^&]*&// },
    sub { s/\?/x?/ },
    sub { s/user=/user=x/ },
);
my (%seen, @disagreements);
for (1 .. 3000) {
    my $rule = pick(sort keys %templates);
    my $name = join '', 'f', map { pick('a' .. 'f', 0 .. 9, ' ', '+', '%', '?', '&', '.x', '/d', "\xe4\xb8\xad", "\xff") } 1 .. rand 12;
    local $_ = secure_link(path => "/$rule/$name", sent_path => "/$rule/" . (escape($name) =~ s/%2F/pick('\/', '%2f')/ger),
        user => pick('', 'ann', 'a%20b'), expires => time + pick(-5000, -100, 1000, 5000, 100_000), secret => pick(('right-secret') x 9, 'wrong'));
    my $damage = pick(@damages);
    $damage->();
    my ($theirs, $ours) = both($_);
    $seen{$theirs}++;
    push @disagreements, "$_: nginx says $theirs, we say $ours" if $theirs ne $ours;
}
is_deeply \@disagreements, [], 'the two agree on 3000 links';
cmp_ok $seen{$_}, '>', 400, "many of them $_" for qw(valid expired refused);

my ($link) = grep {/md5=[^&]*-/} map { secure_link(path => '/plain/file', expires => time + $_) } 100 .. 300;
is join(' ', both($_->[0])), $_->[1], "on purpose: $_->[2]" for (
    [$link =~ s/md5=/MD5=/r,                                       'valid refused', "a token's name is case-sensitive"],
    ["$link&md5=x",                                                'valid refused', 'a token given twice'],
    [secure_link(path => '/host/file', user => 'ann') . '&user=b', 'valid refused', 'a signed parameter given twice'],
    [$link =~ s{/file}{/x/../file}r,                               'valid refused', 'a dot segment'],
    [$link =~ s/(md5=.{21})(.)/$1 . chr 1 + ord $2/er,             'valid refused', "spare bits in the hash's last character"],
    [secure_link(path => '/plain/file', expires => '1' . time),    'valid refused', 'a time of eleven digits'],
    [$link =~ s/(md5=[^&]*)/$1=x/r,                                'valid refused', 'a character after the padding'],
    [$link =~ s/md5=\K([^&]*)/unpack 'H*', decode_base64url($1)/er, 'refused valid', 'a hash in hex'],
    [secure_link(path => '/plain//file'),                          'refused valid', 'slashes that were signed unmerged'],
    [$link =~ s/(md5=[^&]*)/$1%3D%3D/r,                            'refused valid', 'a percent-encoded hash'],
    [$link =~ s/(md5=[^&]*)-/$1+/r,                                'refused valid', 'the other base64 alphabet'],
);

like run($COMMAND, 'check', $t->write('timeless.yaml' => 'default: { algorithm: secure-link, secret: a, template: $arg_e$uri$secret }')->dir . '/timeless.yaml')->{err},
    qr/links never expire; .* timeField/, 'a time under another name: the warning names the option';

$t->stop;
done_testing;
